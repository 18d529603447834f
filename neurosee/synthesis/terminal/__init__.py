"""The safe start and its backup: falsifying those that the user gives, and finding those that are left out."""
