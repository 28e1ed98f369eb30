"""The paper's problem on its own, as `ffm solve` takes it."""
