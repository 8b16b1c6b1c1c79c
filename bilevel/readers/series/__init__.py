"""Values by period, from CSV files, workbooks and pandas."""
