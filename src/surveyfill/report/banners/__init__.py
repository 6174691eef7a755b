"""The spec's `tables` as people read them. The report and the workbook only lay this out."""
