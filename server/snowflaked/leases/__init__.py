"""Who may stamp which milliseconds: the local mark, the slots in ZooKeeper, and the clock check."""
