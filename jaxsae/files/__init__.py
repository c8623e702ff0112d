"""Bytes to tables and back: CSV, workbooks, typed files, archives, pieces and shapes."""
