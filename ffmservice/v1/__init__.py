"""Stubs generated from protos/ffmservice/v1 by `make stubs`."""
