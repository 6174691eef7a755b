"""Tables for other programs, with a codebook and the lines that declare the design."""
