"""The machinery under the methods: compilation, vectors, memory, threads, MPI and limits. No mathematics."""
