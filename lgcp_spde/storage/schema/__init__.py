"""What a saved fit holds: every entry, with its type and shape. docs/saving.md explains them.

The schema describes files that users hold, and follows no class of the package. What it does not
list is not read. An entry that a released version lacks must be optional, with that version's
meaning as its default.
"""
