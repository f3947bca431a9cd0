"""From any library's columns to rows in one form, with every check of what users typed."""
