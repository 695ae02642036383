// node-postgres. Argument: the proxy's URL.
const assert = require("node:assert");
const pool = new (require("pg").Pool)({ connectionString: process.argv[2], max: 2 });

// The documented lines go here.

async function main() {
  const named = { name: "notes", text: "SELECT id FROM notes WHERE id > $1 ORDER BY id", values: [0] };
  const ids = (user) => asUser(user, async (client) => (await client.query(named)).rows.map((row) => row.id));
  assert.deepEqual(await Promise.all(["alice", "bob", "bob", "alice"].map(ids)), [[1, 3], [2], [2], [1, 3]]);
  await assert.rejects(asUser("bob", (client) => client.query("INSERT INTO tags (note_id) VALUES ($1)", [1])), { code: "42501" });
  assert.equal((await asUser("bob", (client) => client.query("UPDATE notes SET body = $1", ["x"]))).rowCount, 1);
  await pool.end();
}

main();
