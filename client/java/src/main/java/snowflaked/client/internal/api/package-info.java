/** The calls, their arguments and their errors. Not public API. */
package snowflaked.client.internal.api;
