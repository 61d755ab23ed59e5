/** Finds the nodes of a key in memory, as a server does. Not public API. */
package snowflaked.client.internal.placement;
