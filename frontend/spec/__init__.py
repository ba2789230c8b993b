"""Read and check a spec file, and run the design method that it names."""
