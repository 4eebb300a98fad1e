"""Logs of the real machine, from their files to checked rows of states and inputs."""
