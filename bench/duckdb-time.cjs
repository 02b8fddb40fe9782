// Loads the tables that measure.py exported into DuckDB; prints the query's best time and its answer.
const { DuckDBInstance } = require('@duckdb/node-api');

(async () => {
  const { folder, tables, threads, query } = JSON.parse(process.argv[2]);
  // Keeping freed memory spares DuckDB the page faults that otherwise double its times.
  const keepMemory = { allocator_flush_threshold: '8GB', allocator_bulk_deallocation_flush_threshold: '8GB' };
  const db = await (await DuckDBInstance.create(':memory:', keepMemory)).connect();
  for (const table of tables) {
    await db.run(`CREATE TABLE ${table} AS FROM read_json('${folder}/${table}.json')`);
  }
  await db.run(`SET threads = ${threads}`);
  const seconds = [];
  let result;
  while (seconds.length < 5 && !(seconds[0] > 5)) {
    const start = performance.now();
    result = await db.runAndReadAll(query);
    seconds.push((performance.now() - start) / 1000);
  }
  const asPsql = (value) => (typeof value === 'boolean' ? String(value)[0] : String(value ?? ''));
  const answer = result.getRows().map((row) => row.map(asPsql).join('|')).join('\n');
  console.log(JSON.stringify({ seconds: Math.min(...seconds), answer }));
})();
