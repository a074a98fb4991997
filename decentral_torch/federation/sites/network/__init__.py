"""Connections to the neighbours: gRPC with mutual TLS, through any proxy."""
