package snowflaked.client.internal.api;

import snowflaked.client.internal.placement.Table;

/** A ring as one server has it. */
public final class RingCopy {

  public final Table table;

  /** In a cluster, the later of two copies has the greater value. */
  public final long changedMillis;

  public RingCopy(Table table, long changedMillis) {
    this.table = table;
    this.changedMillis = changedMillis;
  }
}
