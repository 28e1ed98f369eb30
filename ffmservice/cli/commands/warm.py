"""ffm warm"""

from ffmservice.cli.terminal import progress_bar


def command() -> None:
    """Fill the cache of kernels and spectra, so that no plan has to wait for them.

    Run it after installing or upgrading, as the user who will plan. FFM_CACHE_DIR moves the cache.
    """
    from ffmservice.core.cache import cache_dir
    from ffmservice.core.compiling import showing_compilation
    from ffmservice.service.jobs.warming import fill_cache

    with progress_bar() as bar, showing_compilation(bar) as progress:
        fill_cache(progress)
    print(f"Kernels and spectra are in {cache_dir()}.")
