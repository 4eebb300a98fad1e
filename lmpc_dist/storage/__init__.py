"""Run and sweep directories: plain JSON, CSV and Parquet."""
