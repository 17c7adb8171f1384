"""The one patch fit: its samples and kernel, and what guards it on rims and thin cells."""
