"""The one patch fit: its patches, samples, targets and kernel."""
