"""Files as people save them: tables, JSON, Influx lines, Parquet and binary records.

`sorting.read_files` orders what `sniff.read_file` reads. A table goes on through `dialect` or
`parquet`, `cells`, `headings` and `rows`; records of any other kind go to the decoder.
"""
