"""What a device can do, and how much it has room for."""

import torch


def require_float64(device: torch.device) -> None:
    """Refuse a device that cannot run a fit."""
    if device.type == "mps":
        raise ValueError(
            "Fits need float64, which the mps device lacks. Keep the data on the CPU, and leave "
            "out device=."
        )


def require_present(device: torch.device) -> None:
    """Refuse a GPU that this process cannot see."""
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={str(device)!r} is not available: torch sees {torch.cuda.device_count()} "
            "GPUs here. Pass device='cpu', or install a CUDA build of torch."
        )


def free_memory(device: torch.device) -> int | None:
    """Bytes that torch could still allocate on a GPU. None for other devices."""
    if device.type != "cuda":
        return None
    # The driver counts the blocks in torch's cache as used.
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def is_out_of_memory(error: Exception) -> bool:
    """Whether an allocation failed, on any device."""
    # Torch's CPU allocator has no exception type of its own.
    on_cpu = any(words in str(error) for words in ("DefaultCPUAllocator", "std::bad_alloc"))
    return on_cpu or isinstance(error, torch.OutOfMemoryError | MemoryError)
