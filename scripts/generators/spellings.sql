\i sql/spelling_tables.psql
SELECT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'postgis') AS has_postgis \gset
\if :has_postgis
\i sql/spelling_geometries.psql
\endif
ALTER DATABASE postgres SET search_path = spelling, addons, public;
