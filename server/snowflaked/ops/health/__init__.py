"""Whether the cluster is well.

Each server checks itself (`own`). The command and the status page find the servers (`members`), ask them
(`survey`) and compare the answers (`diagnosis`). The result is a `Snapshot`. `outside` does that for
the command, and `inside` for the page.
"""
