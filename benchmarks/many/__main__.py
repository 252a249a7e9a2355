from benchmarks.many.run import main

if __name__ == "__main__":
    main()
