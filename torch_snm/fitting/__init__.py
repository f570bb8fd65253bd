"""From a method name to a ``Fit``, in chunks and on executors."""
