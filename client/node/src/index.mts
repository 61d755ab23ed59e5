// ES modules get the CommonJS classes, so that `instanceof` holds in a program that loads both.
export * from "./index.js";
