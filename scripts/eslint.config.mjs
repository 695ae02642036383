import js from "../target/clients/node_modules/@eslint/js/src/index.js";

// tsc knows the browser's names, and reports those that are undefined.
export default [js.configs.recommended, { languageOptions: { sourceType: "script" }, rules: { "no-undef": "off" } }];
