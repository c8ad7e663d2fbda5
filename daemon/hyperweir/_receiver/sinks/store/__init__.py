"""The store: plain files of records, and their indexes."""
