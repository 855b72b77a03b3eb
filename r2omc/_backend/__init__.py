"""What suits XLA and the machine: compiler options, the generator, chunks, devices."""
