"""What a controller can claim. The terminal, the report and the C header all quote it."""
