"""The `torch.export` export."""
