"""Hosts in network namespaces, and surveys run on them through faults. See deploy/run-test-bed."""
