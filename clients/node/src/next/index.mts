// For `import`, whose default would otherwise be the whole CommonJS module.

export { WarmCache, WarmCache as default, createHandler, type Handler } from "./handler.js";
