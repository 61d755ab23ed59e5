"""Pickles that the first release wrote name `ZooKeeperConfig` in this module."""

from snowflaked_client._common.zookeeper import ZooKeeperConfig as ZooKeeperConfig
