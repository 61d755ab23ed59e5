/** The rules of docs/failover.md, with no I/O. Not public API. */
package snowflaked.client.internal.failover;
