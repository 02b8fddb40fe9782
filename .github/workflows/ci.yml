name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  lint:
    runs-on: ubuntu-latest
    # The layout that clang-format wants changes between its versions.
    container: debian:12
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
      - run: make lint

  test:
    runs-on: ${{ matrix.runner }}
    strategy:
      fail-fast: false
      matrix:
        postgres: [15, 16, 17, 18]
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    env:
      PG_CONFIG: /usr/lib/postgresql/${{ matrix.postgres }}/bin/pg_config
      PG_SUPPORTED_VERSIONS: ${{ matrix.postgres }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # a test builds the library of the first release
      - name: Install PostgreSQL ${{ matrix.postgres }}
        run: |
          sudo apt-get update
          sudo apt-get install -y postgresql-common
          sudo /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y
          sudo apt-get install -y postgresql-${{ matrix.postgres }} postgresql-server-dev-${{ matrix.postgres }}
      - run: make test COPT=-Werror
      - run: make demo
      - run: make deb dist

  assertions:
    runs-on: ubuntu-latest
    # The servers are built from Debian's source packages.
    container:
      image: debian:12
      # Stopped servers need a process that reaps them, and parallel plans need shared memory.
      options: --init --shm-size=1g
    strategy:
      fail-fast: false
      matrix:
        postgres: [15, 17, 18]
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
      - run: |
          pg_config=$(scripts/build-postgres ${{ matrix.postgres }})
          make test PG_CONFIG="$pg_config" COPT=-Werror

  docker:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag joinery .
      - name: Start the image, and see that joinery is preloaded
        run: |
          docker run --detach --name joinery --env POSTGRES_HOST_AUTH_METHOD=trust joinery
          # While the image makes its cluster, the server listens on no TCP port.
          timeout 60 sh -c 'until docker exec joinery pg_isready --host=localhost; do sleep 1; done'
          docker exec joinery psql --username=postgres --quiet --no-align --tuples-only \
            --command='CREATE EXTENSION joinery' --command='SELECT DISTINCT scope FROM joinery_stats' | grep -x server
