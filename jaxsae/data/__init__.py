"""Files and tables in, checked arrays and labels out."""
