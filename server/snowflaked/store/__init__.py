"""Small watched documents, such as rings and quotas: in ZooKeeper, or in the state directory."""
