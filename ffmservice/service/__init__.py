"""The gRPC service, its store, its jobs and its client."""
