"""tables.xlsx: the spec's `tables`, in a form that can be sent out as it is."""
