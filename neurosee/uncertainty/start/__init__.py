"""The safe start and its backup: checking those that the user gives, and finding those that are left out."""
