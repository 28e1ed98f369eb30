"""The gRPC services: thin handlers behind one guard."""
