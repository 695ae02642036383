// JDBC: metadata, batches, generated keys and fetch size. Argument: the proxy's URL.
import java.sql.*;
import java.util.*;

public class WithJdbc {
  // The documented lines go here.

  static List<String> column(ResultSet rows, String name) throws SQLException {
    List<String> values = new ArrayList<>();
    while (rows.next()) values.add(rows.getString(name));
    return values;
  }

  public static void main(String[] arguments) throws SQLException {
    try (Connection connection = DriverManager.getConnection(arguments[0], "app", "demo")) {
      actAs(connection, "alice");
      DatabaseMetaData meta = connection.getMetaData();
      assert column(meta.getTables(null, "public", "%", new String[] {"TABLE"}), "TABLE_NAME").equals(List.of("notes", "tags"));
      assert column(meta.getColumns(null, "public", "notes", "%"), "COLUMN_NAME").equals(List.of("id", "owner", "body", "secret", "mood"));
      assert column(meta.getPrimaryKeys(null, "public", "notes"), "COLUMN_NAME").equals(List.of("id"));
      assert column(meta.getImportedKeys(null, "public", "tags"), "PKTABLE_NAME").equals(List.of("notes"));
      assert column(meta.getIndexInfo(null, "public", "notes", false, true), "INDEX_NAME").equals(List.of("notes_pkey"));
      assert column(meta.getTypeInfo(), "TYPE_NAME").contains("mood") && !meta.getSQLKeywords().isEmpty();

      PreparedStatement insert = connection.prepareStatement("INSERT INTO notes (owner, body) VALUES (?, ?)", Statement.RETURN_GENERATED_KEYS);
      for (int n = 0; n < 300; n++) {
        insert.setString(1, "alice");
        insert.setString(2, "note " + n);
        insert.addBatch();
      }
      assert Arrays.stream(insert.executeBatch()).sum() == 300;
      assert column(insert.getGeneratedKeys(), "id").get(299).equals("399");
      connection.commit();

      PreparedStatement select = connection.prepareStatement("SELECT * FROM notes WHERE id > ?");
      PreparedStatement update = connection.prepareStatement("UPDATE notes SET body = body");
      select.setFetchSize(7);
      for (int round = 0; round < 12; round++) {
        actAs(connection, round % 2 == 0 ? "alice" : "bob");
        select.setInt(1, 0);
        int expected = round % 2 == 0 ? 302 : 1;
        assert column(select.executeQuery(), "id").size() == expected && update.executeUpdate() == expected;
        connection.commit();
      }
    }
  }
}
