"""The built-in estimands. They use only what a user can: `import jaxplat as jp`, and the names in docs/api.md."""
