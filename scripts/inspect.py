if __name__ == "__main__":
    from unrolled.cli.main import main

    main("inspect")
else:
    # Python searches a script's folder first, so `import inspect` in any script here finds this file.
    # It hands over the standard library's module.
    import importlib.util
    import os
    import sys

    spec = importlib.util.spec_from_file_location("inspect", os.path.join(os.path.dirname(os.__file__), "inspect.py"))
    sys.modules["inspect"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["inspect"])
