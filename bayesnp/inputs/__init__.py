"""Tables and files in: their columns, labels and outcomes, checked and encoded."""
