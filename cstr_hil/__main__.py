from cstr_hil.cli import main

if __name__ == "__main__":
    main()
