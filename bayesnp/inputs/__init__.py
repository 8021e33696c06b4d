"""What users pass, checked and encoded: files, tables, labels, outcomes and settings."""
