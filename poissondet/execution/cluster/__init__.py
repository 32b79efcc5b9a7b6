"""Starting, joining and watching a cluster."""
