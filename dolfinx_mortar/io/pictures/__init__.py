"""Pictures, drawn by Matplotlib on rank 0 without a display."""
