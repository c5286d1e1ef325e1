function found = compilers(~, ~)
%COMPILERS Stands in for mex.getCompilerConfigurations, with the one that the variable COMPILER names.
found = struct('Name', getenv('COMPILER'));
found = found(~isempty(found.Name));
end
