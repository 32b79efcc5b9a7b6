"""What every layer uses: files, records and array types."""
