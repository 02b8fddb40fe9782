// Stands in for ruff on systems that do not package it, by way of Astral's WebAssembly build.
//
//   node ruff-wasm.cjs SETTINGS_JSON check|format FILE...
//
// "check" reports what "ruff check" and "ruff format --check" would; "format" rewrites the files.
const fs = require('fs');
const { Workspace, PositionEncoding } = require('@astral-sh/ruff-wasm-nodejs');

const [settings, action, ...files] = process.argv.slice(2);
const ruff = new Workspace(JSON.parse(settings), PositionEncoding.Utf32);

function report(message) {
  console.log(message);
  process.exitCode = 1;
}

for (const file of files) {
  const source = fs.readFileSync(file, 'utf8');
  if (action === 'format') {
    fs.writeFileSync(file, ruff.format(source));
    continue;
  }
  for (const { code, message, start_location: at } of ruff.check(source)) {
    report(`${file}:${at.row}:${at.column}: ${code} ${message}`);
  }
  if (ruff.format(source) !== source) {
    report(`${file}: not formatted; run "make format"`);
  }
}
