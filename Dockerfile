# The official PostgreSQL image with joinery installed, and preloaded in each cluster that it creates.
ARG POSTGRES=18

FROM postgres:${POSTGRES} AS build
RUN apt-get update \
  && apt-get install -y --no-install-recommends gcc libc6-dev libicu-dev make "postgresql-server-dev-$PG_MAJOR" \
  && rm -rf /var/lib/apt/lists/*
WORKDIR /joinery
COPY . .
RUN make -j"$(nproc)" && make install DESTDIR=/installed

FROM postgres:${POSTGRES}
COPY --from=build /installed/usr/ /usr/
RUN echo "shared_preload_libraries = 'joinery'" >>"$(pg_config --sharedir)/postgresql.conf.sample"
