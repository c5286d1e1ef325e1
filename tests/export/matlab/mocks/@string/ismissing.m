function answer = ismissing(~)
answer = false;
end
