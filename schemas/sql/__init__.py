"""The SQL of a spec: its syntax, and what each operator and function computes."""
