-- These views of the catalog open no data file. `catalog_sources` has a row for each source, and
-- `catalog_files` one for each segment, with the columns of its file and its share of the file's bytes.

-- This turns nanoseconds since 1970 into a time. It rounds down to a microsecond, even before 1970.
CREATE MACRO _time(ns) AS make_timestamptz((ns - (ns % 1000 + 1000) % 1000) // 1000);

-- This turns days since 1970 into a date.
CREATE MACRO _day(number) AS DATE '1970-01-01' + number::INTEGER;

CREATE VIEW sources AS
SELECT source_id, uri, nullif(key, '') AS key, format,
       CASE WHEN is_cut_short OR len(lost_files) > 0 THEN 'partial' ELSE 'complete' END AS status,
       instruments, rows, bytes,
       _time(first_ns) AS first_ts,
       _time(last_ns) AS last_ts,
       CASE WHEN len(lost_files) = 0 THEN warnings
            ELSE list_append(warnings,
                             'some of its data files were lost or damaged; ingest it again to have their rows back')
       END AS warnings,
       header::JSON AS header,
       settings::JSON AS options,
       _time(ingested_ns) AS ingested_at
FROM catalog_sources;

-- A merged file has a segment for each of its sources, and gets one row here.
CREATE VIEW files AS
SELECT path,
       CASE WHEN count(DISTINCT source_id) = 1 THEN min(source_id) END AS source_id,
       "table" AS table_name, instrument, timeframe,
       _day(min(first_day)) AS first_date,
       _day(max(last_day)) AS last_date,
       _time(min(first_ns)) AS first_ts,
       _time(max(last_ns)) AS last_ts,
       file_rows AS rows, file_bytes AS bytes, checksum,
       list_sort(list_distinct(list(source_id))) AS source_ids
FROM catalog_files
GROUP BY path, "table", instrument, timeframe, file_rows, file_bytes, checksum
ORDER BY path;

CREATE VIEW instruments AS
SELECT instrument,
       list_sort(list_distinct(flatten(list(list_filter(map_keys(views), lambda name: name[1] <> '_'))))) AS views,
       _day(min(first_day)) AS first_date,
       _day(max(last_day)) AS last_date,
       _time(min(first_ns)) AS first_ts,
       _time(max(last_ns)) AS last_ts,
       count(DISTINCT source_id) AS source_count,
       count(DISTINCT path) AS file_count,
       sum(bytes)::BIGINT AS bytes,
       any_value(name) AS name,
       any_value(tick_size) AS tick_size
FROM catalog_files LEFT JOIN (
    -- The name and the tick size come from the source that reaches furthest, of those whose format records them.
    SELECT instrument,
           arg_max(nullif(trim(header->>'name'), ''), latest) FILTER (format = 'metastock') AS name,
           arg_max(CASE format WHEN 'qsh' THEN _qsh_tick_size(header, settings, instrument)
                               WHEN 'qrsdp' THEN _qrsdp_tick_size(header, settings) END, latest) AS tick_size
    FROM (SELECT *, unnest(instruments) AS instrument, (last_ns, source_id) AS latest FROM catalog_sources)
    GROUP BY instrument
) USING (instrument)
WHERE instrument IS NOT NULL
GROUP BY instrument
ORDER BY instrument;

-- This gives the macros the segments as the catalog has them.
CREATE VIEW _files AS
SELECT * FROM catalog_files;

-- This gives the rows of `ticklake ls`. `catalog_files_by_view` has each file once for every view that it feeds.
CREATE MACRO _holdings(pattern) AS TABLE
SELECT instrument, view, timeframe,
       _day(min(first_day)) AS first_date,
       _day(max(last_day)) AS last_date,
       _time(min(first_ns)) AS first_ts,
       _time(max(last_ns)) AS last_ts,
       sum(view_rows)::BIGINT AS rows,
       sum(bytes)::BIGINT AS bytes,
       count(DISTINCT source_id) AS source_count,
       name
FROM catalog_files_by_view LEFT JOIN (SELECT instrument, name FROM instruments) USING (instrument)
WHERE coalesce(pattern, '') = '' OR instrument ILIKE pattern ESCAPE '\' OR name ILIKE pattern ESCAPE '\'
GROUP BY ALL
ORDER BY instrument, view, timeframe;
