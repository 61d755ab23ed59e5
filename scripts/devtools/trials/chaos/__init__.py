"""A cluster under load and under faults, with every ID checked."""
