def thread_limit():
    return 2
